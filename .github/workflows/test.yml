# This workflow has not yet been run on GitHub. `scripts/test` has been run only on Debian, so the
# job uses a Debian container, with the privileges that the scripts' namespaces need.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The cache is on /mnt, where the runner has the most room. Without /dev/kvm the tests use
      # QEMU's emulator, which is where they are known to pass.
      - run: >
          docker run --rm --privileged
          --volume "$PWD:/checkout" --volume /mnt/postern:/var/cache/postern
          debian:13 sh -c 'rm -f /dev/kvm && exec /checkout/scripts/test'
