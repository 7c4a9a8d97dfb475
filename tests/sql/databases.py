"""Real databases to run queries on, and the comparison with predict and recommend."""

import functools
import os
import sqlite3
import warnings

import numpy as np
import pandas as pd
import pytest

from pacate.exceptions import DataWarning

ENGINES = ["duckdb", "sqlite", "postgres", "spark"]
_TYPES = {"b": "BOOLEAN", "i": "BIGINT", "f": "DOUBLE PRECISION", "M": "TIMESTAMP"}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


class Database:
    def __init__(self, dialect):
        self.dialect = dialect
        if dialect == "sqlite":
            self.connection = sqlite3.connect(":memory:")
        elif dialect == "duckdb":
            duckdb = pytest.importorskip("duckdb")
            self.connection = duckdb.connect(config={"threads": 1})
        elif "PACATE_POSTGRES" in os.environ:
            psycopg = pytest.importorskip("psycopg")
            address = os.environ["PACATE_POSTGRES"]
            self.connection = psycopg.connect(address, autocommit=True)
        else:
            pytest.skip("PACATE_POSTGRES does not name a PostgreSQL server")
        self.execute = self.connection.execute

    def store(self, rows, table="customers"):
        """Write a temporary table, with the rows' order in its first column."""
        rows = rows.reset_index(drop=True).reset_index(names="place")
        columns = []
        for name, column in rows.items():
            dtype = getattr(column.dtype, "categories", column).dtype
            kind = "REAL" if dtype == np.float32 else _TYPES.get(dtype.kind, "TEXT")
            columns.append(f"{quoted(name)} {kind}")
        cells = rows.astype(object).where(rows.notna(), None).to_numpy().tolist()
        values = ", ".join(f"({', '.join(map(_literal, row))})" for row in cells)
        self.execute(f"DROP TABLE IF EXISTS {self.schema}.{quoted(table)}")
        self.execute(f"CREATE TEMP TABLE {quoted(table)} ({', '.join(columns)})")
        self.execute(f"INSERT INTO {quoted(table)} VALUES {values}")

    def close(self):
        self.connection.close()

    @property
    def schema(self):
        return "pg_temp" if self.dialect == "postgres" else "temp"

    def run(self, query):
        cursor = self.execute(query)
        names = [column[0] for column in cursor.description]
        return pd.DataFrame(sorted(cursor.fetchall()), columns=names, dtype=object)

    def score(self, rule, rows, **keywords):
        self.store(rows)
        return self.run(rule.to_sql("customers", self.dialect, **keywords))

    def check(self, rule, rows, **keywords):
        """Assert that the query gives the table, then what the rule itself gives."""
        scored = self.score(rule, rows, **keywords)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            effect, treat = rule.predict(rows), rule.recommend(rows, **keywords)
        effect = effect.to_frame() if effect.ndim == 1 else effect.add_prefix("effect_")
        assert list(scored) == ["place", *rows, *effect, "treat"]
        got = scored[list(effect)]
        assert np.equal(got.to_numpy(), None).tolist() == effect.isna().values.tolist()
        np.testing.assert_allclose(got.astype(float), effect, 1e-9, 1e-9)
        assert scored.treat.tolist() == treat.tolist()
        return scored


@functools.cache
def spark_session(folder):
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.sql import SparkSession

    settings = {
        "spark.master": "local[1]",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.log.level": "OFF",
    }
    return SparkSession.builder.config(map=settings).getOrCreate()


class Spark(Database):
    """Its tables are Parquet files, so that queries are compiled as real ones are."""

    dialect = "spark"

    def __init__(self, folders):
        if "PACATE_SPARK" not in os.environ:
            pytest.skip("PACATE_SPARK is not set")
        self.folders = folders
        self.session = spark_session(folders.getbasetemp())
        self.execute = self.session.sql

    def store(self, rows, table="customers"):
        rows = rows.reset_index(drop=True).reset_index(names="place")
        path = self.folders.mktemp("spark") / "rows.parquet"
        rows.to_parquet(path, coerce_timestamps="us")
        name = "`" + table.replace("`", "``") + "`"
        self.session.read.parquet(str(path)).createOrReplaceTempView(name)

    def run(self, query):
        frame = self.execute(query)
        found = sorted(map(tuple, frame.collect()))
        return pd.DataFrame(found, columns=frame.columns, dtype=object)

    def close(self):
        self.session.catalog.dropTempView("customers")


def _literal(value):
    if isinstance(value, str | pd.Timestamp):
        return "'" + str(value).replace("'", "''") + "'"
    if isinstance(value, float):
        return f"{value:.17e}"
    return "NULL" if value is None else str(value)


@pytest.fixture(scope="module", params=ENGINES)
def db(request, tmp_path_factory):
    pytest.importorskip("sqlglot")
    spark = request.param == "spark"
    database = Spark(tmp_path_factory) if spark else Database(request.param)
    yield database
    database.close()
