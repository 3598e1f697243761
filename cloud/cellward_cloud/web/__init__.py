"""The API and the console. Pages only read, through the API's own functions, and every change is an API call."""
