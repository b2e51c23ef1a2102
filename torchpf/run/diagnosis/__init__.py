"""Why a run broke down, and the signs that a finished one should not be trusted."""
