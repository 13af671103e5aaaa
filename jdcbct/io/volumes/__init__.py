"""A volume in the patient's axes, and the research formats that hold one."""
