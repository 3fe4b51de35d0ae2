"""One module for each command. Heavy imports wait inside the commands, so agents stay small."""
