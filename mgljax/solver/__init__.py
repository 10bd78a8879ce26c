"""Newton's method, scores and covariances, for any likelihood of independent rows."""
