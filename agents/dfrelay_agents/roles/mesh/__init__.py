"""The roles of a mesh: a node, whatever it sends, relays or receives, and a control node."""
