"""What stress runs keep on the bus."""
