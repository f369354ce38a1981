"""The link to the site: readings and feeds come in, and set-points go out. It loads no solver."""
