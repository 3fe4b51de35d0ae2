"""Running a radio driver, and the drivers that ship with dfrelay."""
