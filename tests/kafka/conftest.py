import pytest

from tests.kafka.cluster import Cluster


@pytest.fixture
def cluster(apache_kafka, prefix, tmp_path):
    with Cluster(apache_kafka.address, prefix, tmp_path) as made:
        yield made
