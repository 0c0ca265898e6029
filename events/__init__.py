"""What is written on the bus: ticks, run events, control events, and their codec."""
