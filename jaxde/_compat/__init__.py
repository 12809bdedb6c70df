"""All that serves only programs and files of earlier releases."""
