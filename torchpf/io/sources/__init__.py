"""From each kind of file or array to a `Table` of raw cells."""
