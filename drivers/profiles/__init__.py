"""Device profiles: the TOML files, their schema and how they are found."""
