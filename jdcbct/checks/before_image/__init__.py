"""The checks that need only the cleaned scan. `checks/scan.py` lists them."""
