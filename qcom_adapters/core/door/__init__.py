"""The work behind ``QCOMStrategy``: it reads and checks what comes in, reports, and saves."""
