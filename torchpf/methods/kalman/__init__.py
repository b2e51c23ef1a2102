"""The Kalman filter and smoother, and the checks of their Gaussian assumption."""
