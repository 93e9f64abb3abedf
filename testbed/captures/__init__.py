"""What a packet capture says about the RTP in it."""
