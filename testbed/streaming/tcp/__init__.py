"""TCP, segment by segment. Where the RFCs leave a choice, or Linux is known to differ, it does as Linux does."""
