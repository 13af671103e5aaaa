"""Write a result for other software: on its own grid or a planning CT's, as a volume file or as DICOM."""
