"""Write a result for other software."""
