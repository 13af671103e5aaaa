"""Files in and out. This is the only package that knows a file format; the tasks are in `jobs`."""
