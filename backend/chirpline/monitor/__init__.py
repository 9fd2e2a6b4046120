"""The page, `/metrics`, `/healthz` and `chirpline top`. All read `status.json`, so none can slow a run."""
