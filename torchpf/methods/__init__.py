"""The assimilation methods, one family a folder."""
