"""The checks that need the finished image. `checks/diagnosis.py` lists them."""
