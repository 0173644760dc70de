"""The methods. Each yields the pieces of a flow, and `flows/driver.py` does the rest."""
