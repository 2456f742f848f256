"""The HTTP server of the sink and the stream. An application needs only the names here."""

from dropvote.web.responses import Application, Parameters, Response, error_response, json_response

__all__ = ["Application", "Parameters", "Response", "error_response", "json_response"]
