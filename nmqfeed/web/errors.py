"""Whatever goes wrong in a request becomes a JSON answer."""

from collections.abc import Awaitable, Callable

from aiohttp import web

from nmqfeed.formats.model import BadFile, Incompatible
from nmqfeed.queries.errors import BadQuestion, NotFound
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.util import logs
from nmqfeed.workers.pool import WorkerDied

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    headers = {}
    try:
        return await handler(request)
    except web.HTTPRedirection:
        raise
    except NotFound as error:
        status, message = 404, str(error)
    except (BadQuestion, Incompatible) as error:
        status, message = 400, str(error)
    except web.HTTPError as error:
        own_words = {404: f"there is no route {request.path}", 405: "the server is read-only"}
        status, message = error.status, own_words.get(error.status, error.text or "")
        headers = {key: value for key, value in error.headers.items() if key in ("Allow", "Retry-After")}
    except (BadFile, WorkerDied, *STORE_FAULTS) as error:
        status, message = 503, describe(error)
    except Exception as error:
        status, message = 500, f"the request failed unexpectedly ({error!r})"
        logs.error("request_failed", f"{request.path}: {message}")
    if request.writer.output_size and request.transport:
        request.transport.close()  # an answer is under way, and a second one would be read as part of it
    return web.json_response({"error": message}, status=status, headers=headers)
