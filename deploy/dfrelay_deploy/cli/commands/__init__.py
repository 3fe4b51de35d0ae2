"""The commands, by topic. Heavy imports wait inside the commands, so agents stay small."""
