"""`curtaild agent`: it runs at a site, holds the contract for it, and works its equipment and its meter."""
