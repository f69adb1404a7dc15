"""Load sketches of each output type into FAISS, and search them. It needs faiss-cpu, but no service."""

import faiss
import numpy as np

import isosketch
from isosketch import sample

OUTPUT_DIM = 256

embeddings = sample.load()
queries, corpus = embeddings[::10], np.delete(embeddings, slice(None, None, 10), axis=0)
true_neighbors = np.argsort(-queries @ corpus.T, axis=1)[:, :10]

# Each index stores the values unchanged, and none needs training.
SQ, INNER_PRODUCT = faiss.ScalarQuantizer, faiss.METRIC_INNER_PRODUCT
indexes = {
    "float32": faiss.IndexFlatIP(OUTPUT_DIM),
    "float16": faiss.IndexScalarQuantizer(OUTPUT_DIM, SQ.QT_fp16, INNER_PRODUCT),
    "int8": faiss.IndexScalarQuantizer(OUTPUT_DIM, SQ.QT_8bit_direct_signed, INNER_PRODUCT),
    "bits": faiss.IndexBinaryFlat(OUTPUT_DIM),
}

recall, sketches, found = {}, {}, {}
for output_type, index in indexes.items():
    spec = {"input_dim": 384, "output_dim": OUTPUT_DIM, "seed": 7, "metric": "cosine"}
    projector = isosketch.Projector(spec | {"output_type": output_type})
    # FAISS takes bits packed, and everything else as float32.
    dtype = np.uint8 if output_type == "bits" else np.float32

    sketches[output_type] = projector.project(corpus)
    index.add(sketches[output_type].astype(dtype))
    _, found[output_type] = index.search(projector.project(queries).astype(dtype), 10)

    hits = [len(set(got) & set(true)) for got, true in zip(found[output_type], true_neighbors, strict=True)]
    recall[output_type] = np.mean(hits) / 10
    print(f"{output_type:8} {index.code_size:4} bytes a vector, recall@10 {recall[output_type]:.2f}")
