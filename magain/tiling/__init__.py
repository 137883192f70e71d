"""Work made of many fits: the tiles of a large frame, and the workers that fit them."""
