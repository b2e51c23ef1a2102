"""Cost functions over a window, and the maps that turn their minima into samples."""
