"""Reading and writing cubes, results and catalogues."""
