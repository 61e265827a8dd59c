"""Runs Django's own `BaseCacheTests` against the backend.

Usage: python django_suite.py FOLDER, where FOLDER is `tests` in Django's source package.
"""

import sys
import unittest

import django
from cluster import Cluster
from django.conf import settings
from django.test.runner import DiscoverRunner

# Three tests need a bound on the number of entries, which here is the mux's bound on bytes. Django skips them for a
# backend that leaves these aliases out, as it does for Redis and memcached.
WITHOUT_CULLING = {"cull", "zero_cull"}


def main(folder: str, cluster: Cluster) -> int:
    sys.path.insert(0, folder)
    settings.configure(
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
        INSTALLED_APPS=["cache"],
        SECRET_KEY="unused",
        USE_TZ=False,
    )
    django.setup()
    from cache import tests

    backend = {"BACKEND": "imip.django.Cache", "LOCATION": str(cluster.near)}

    @django.test.override_settings(CACHES=tests.caches_setting_for_tests(exclude=WITHOUT_CULLING, **backend))
    class Backend(tests.BaseCacheTests, django.test.TestCase):
        pass

    class Runner(DiscoverRunner):
        def build_suite(self, *_, **__) -> unittest.TestSuite:
            return unittest.defaultTestLoader.loadTestsFromTestCase(Backend)

    return Runner().run_tests([])


if __name__ == "__main__":
    cluster = Cluster()
    try:
        cluster.start()
        cluster.await_caches()
        sys.exit(main(sys.argv[1], cluster) != 0)
    finally:
        cluster.close()
