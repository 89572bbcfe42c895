"""Methods that move a mean and a covariance from one observation time to the next."""
