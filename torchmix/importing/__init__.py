"""Other programs' files, as plain samples in the channel's units. It knows no run folder."""
