"""The methods and objectives that find the optimum, and the certificate that proves it."""
