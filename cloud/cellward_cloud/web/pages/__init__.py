"""The console's pages. They read through the API's functions, and their forms call its routes."""
