"""Index texts with LangChain in Qdrant's local mode. Only ``base_url`` differs from a program for OpenAI.

It needs langchain-openai, langchain-qdrant, OPENAI_API_KEY, and a service with ISOSKETCH_EMBEDDINGS_URL.
"""

import os

from langchain_openai import OpenAIEmbeddings
from langchain_qdrant import QdrantVectorStore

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

embeddings = OpenAIEmbeddings(model="text-embedding-3-small", base_url=base_url)
store = QdrantVectorStore.from_texts(TEXTS, embeddings, location=":memory:", collection_name="notes")

(best,) = store.similarity_search(QUESTION, k=1)
print(best.page_content)
