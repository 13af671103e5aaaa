"""What a scan says about itself, found on the host: bad pixels, noise, the object's extent, and doubts."""
