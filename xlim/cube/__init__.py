"""What a labelled array must carry to be a cube: axes, metadata, units and geometry."""
