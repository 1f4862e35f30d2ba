"""How often each analysis finds something in noise, and how often it finds a weak signal."""
