"""The slot plan of a mesh: whole slots for its routes, and what arrives when all of them send."""
