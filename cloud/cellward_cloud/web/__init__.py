"""The API, and the console. Pages only read, through the API's own functions; every change is an API call."""
