"""All that a skill's model is told, with a module for each format. A replay compares it byte for byte."""
