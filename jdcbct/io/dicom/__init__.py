"""DICOM headers, and the series and structure sets that we write."""
