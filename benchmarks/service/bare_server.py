"""The baseline for decisions: a bare FastAPI route that does one durable SQLite insert."""

import os
import sqlite3
import threading

from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()
database = sqlite3.connect(os.environ["BARE_DATABASE"], check_same_thread=False)
database.executescript(
    "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;"
    "CREATE TABLE rows (id INTEGER PRIMARY KEY, patient TEXT, body TEXT)"
)
turn = threading.Lock()


class Body(BaseModel):
    key: str
    state: dict[str, float]


def store(patient, body):
    with turn, database:
        row = (patient, body.model_dump_json())
        return {"id": database.execute("INSERT INTO rows VALUES (NULL, ?, ?)", row).lastrowid}


@app.post("/async/patients/{patient}/decisions", status_code=201)
async def in_the_event_loop(patient: str, body: Body) -> dict[str, int]:
    return store(patient, body)


@app.post("/threaded/patients/{patient}/decisions", status_code=201)
def in_a_thread(patient: str, body: Body) -> dict[str, int]:
    return store(patient, body)
