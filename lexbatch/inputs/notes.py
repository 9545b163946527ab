"""Telling the user how a file was taken, where that may not be what they meant."""

import logging

logger = logging.getLogger(__name__)


def note(where: str, message: str) -> None:
    logger.warning("%s: %s", where, message)
