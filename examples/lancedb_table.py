"""Keep sketches in a LanceDB table that embeds its texts and queries itself. It writes ./lancedb-data.

It needs lancedb, openai, OPENAI_API_KEY, and a service with ISOSKETCH_EMBEDDINGS_URL.
"""

import os

import lancedb
from lancedb.embeddings import get_registry
from lancedb.pydantic import LanceModel, Vector

from isosketch import Client

TEXTS = [
    "Invoices are sent on the first day of each month.",
    "To reset a password, open the settings page.",
    "The warehouse ships orders within two days.",
]
QUESTION = "How do I reset my password?"

with Client() as client:
    projection = client.create(input_dim=1536, output_dim=256, metric="cosine", seed=7)
url = os.environ.get("ISOSKETCH_URL", "http://127.0.0.1:8000")
base_url = f"{url}/v1/projections/{projection.id}"

# LanceDB takes the width of the column from `dim`.
model = get_registry().get("openai").create(name="text-embedding-3-small", base_url=base_url, dim=256)


class Note(LanceModel):
    text: str = model.SourceField()
    vector: Vector(model.ndims()) = model.VectorField()


table = lancedb.connect("lancedb-data").create_table("notes", schema=Note, mode="overwrite")
table.add([{"text": text} for text in TEXTS])

(best,) = table.search(QUESTION).distance_type("cosine").limit(1).to_list()
print(best["text"])
