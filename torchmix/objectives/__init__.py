"""What is optimised, and the flow that it is measured on."""
