"""Warnings that say how a file was interpreted, where that may not be what the user meant."""

import logging

logger = logging.getLogger(__name__)


def note(where: str, message: str) -> None:
    logger.warning("%s: %s", where, message)
