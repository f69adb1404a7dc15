"""Small valid inputs for the fuzzer to start from."""

import io
import json
import zipfile

import numpy as np
import scipy.sparse

from fuzz.targets import MEMBER

X = np.array([[0.5, -1, 3], [0, 2.25, 1e-3]], np.float32)
ROWS = X.tolist()
SPARSE = {"indices": [2, 0], "values": [1, 0.5]}
RECORDS = [{"id": i, "t": 'a"]', "m": {"k": [1]}, "embedding": row} for i, row in enumerate(ROWS)]
TABLES = [
    "0.5,1,2\n3,4.5,6\n",
    "Title,,,\nid,x0,x1,x2\n1,0.5,1,2\n2,3,4.5,6\nTotal,3.5,5.5,8\n",
    "sep=;\n;0;1;2\r\n0;0,5;1;2\r\n1;3;4,5;6\r\n",
    'id,v\n1,"[1. 2.\n 3.]"\n2,"array([1, 2, 3], dtype=float32)"\n3,[1,2,3]\n',
    '1\t{1:0.5,3:1}/3\t"a"\n2\t{1,2,3}\t\\N\n',
    '# a b c\n"w" 1e0 2 3\n',
    "embedding\nAACAPwAAgD8AAIA/\n",
    # Wide enough for the shortcut of NumberRun.
    "".join(f'"r{row}",' + ",".join(f"{row}.{n}" for n in range(1, 18)) + ",a\n" for row in range(3)),
]


def written(write, *arguments, **arrays):
    buffer = io.BytesIO()
    write(buffer, *arguments, **arrays)
    return buffer.getvalue()


def archives():
    yield written(np.savez_compressed, x=X, id=["a", "b"], n=[1, 2], at=np.zeros(2, "M8[s]"), b=[b"a", b"b"])
    for layout in ("csr", "csc", "coo"):
        yield written(scipy.sparse.save_npz, scipy.sparse.coo_array(X).asformat(layout))


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as zipped:
        return MEMBER.join(name[:-4].encode() + b"=" + zipped.read(name) for name in zipped.namelist())


def arrow_tables():
    import pyarrow as pa

    for columns in ({"v": ROWS}, {"v": [SPARSE] * 2}, dict(zip("abc", X.T, strict=True))):
        yield pa.table({"id": [1, 2], "t": ["a", "b"], **columns})


def write_parquet(file, table):
    import pyarrow.parquet as pq

    pq.write_table(table, file, compression="none", store_schema=False)


def write_ipc(file, table, stream):
    from pyarrow import ipc

    with (ipc.new_stream if stream else ipc.new_file)(file, table.schema) as writer:
        writer.write_table(table)


def seeds(target):
    match target:
        case "json":
            openai = {"data": [{"index": 1 - i, "embedding": row} for i, row in enumerate(ROWS)], "model": ""}
            documents = [
                {"vectors": [*ROWS, SPARSE, "AACAPwAAgD8AAIA/"]},
                ROWS,
                ROWS[0],
                SPARSE,
                RECORDS,
                openai,
            ]
            return [json.dumps(document).encode() for document in documents]
        case "jsonl":
            return ["\n".join(map(json.dumps, rows)).encode() for rows in (ROWS, RECORDS, [SPARSE] * 2)]
        case "csv":
            return [*(table.encode() for table in TABLES), TABLES[1].encode("utf-16")]
        case "npy":
            return [
                written(np.save, array) for array in (X, X[0], np.asfortranarray(X, ">f8"), X.astype("i1"))
            ]
        case "fvecs":
            return [b"".join(b"\3\0\0\0" + row.tobytes() for row in X)]
        case "npz":
            return list(archives())
        case "arrays":
            return list(map(members, archives()))
        case "arrow":
            return [written(write_ipc, table, stream) for table in arrow_tables() for stream in (True, False)]
    return [written(write_parquet, table) for table in arrow_tables()]
