"""The checks. They judge a scan or an image and return findings; they change nothing and raise no warning.

`scan.py` lists the checks that run before the image, and `diagnosis.py` those that run after it. The checks
themselves are in `before_image/` and `after_image/`. docs/adding-a-check.md shows how to add one.
"""
