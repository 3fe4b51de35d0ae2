"""The radio drivers that ship with dfrelay."""
