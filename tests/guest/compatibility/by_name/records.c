/*
 * Usage: records write|map|check FILE
 * Fills an LMDB database whose map starts small, by `write` or through a writable map. It then says
 * "ready" and stays, so that only its commits have stored anything. `check` reads every record.
 */
#include <err.h>
#include <lmdb.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define COMMITS 20
#define BATCH 200
#define FIRST_MAP_SIZE (64 << 10)
#define MUST(call) must(call, #call)

static MDB_env *environment;

static void must(int error, const char *call)
{
	if (error)
		errx(1, "%s: %s", call, mdb_strerror(error));
}

/* Keys are scattered over the tree, and some values take several pages. */
static void make_record(unsigned number, MDB_val *key, MDB_val *value)
{
	static char name[16], bytes[10000];

	*key = (MDB_val){ sprintf(name, "%08x", number * 2654435761u), name };
	*value = (MDB_val){ number % 16 ? 100 + number % 300 : sizeof bytes, bytes };
	for (size_t index = 0; index < value->mv_size; index++)
		bytes[index] = number + index * 7;
}

static MDB_txn *begin(unsigned flags, MDB_dbi *table)
{
	MDB_txn *transaction;

	MUST(mdb_txn_begin(environment, NULL, flags, &transaction));
	MUST(mdb_dbi_open(transaction, NULL, 0, table));
	return transaction;
}

static int add_batch(unsigned first)
{
	MDB_dbi table;
	MDB_txn *transaction = begin(0, &table);
	MDB_val key, value;

	for (unsigned number = first; number < first + BATCH; number++) {
		make_record(number, &key, &value);
		int error = mdb_put(transaction, table, &key, &value, MDB_NOOVERWRITE);

		if (error) {
			mdb_txn_abort(transaction);
			return error;
		}
	}
	return mdb_txn_commit(transaction);
}

static void fill(void)
{
	size_t size = FIRST_MAP_SIZE;
	int error;

	for (unsigned commit = 0; commit < COMMITS; commit++) {
		while ((error = add_batch(commit * BATCH)) == MDB_MAP_FULL)
			MUST(mdb_env_set_mapsize(environment, size *= 2));
		MUST(error);
	}
	puts("ready");
	fflush(stdout);
	pause();
}

static void check(void)
{
	MDB_dbi table;
	MDB_txn *transaction = begin(MDB_RDONLY, &table);
	MDB_val key, value, found;
	MDB_stat status;

	for (unsigned number = 0; number < COMMITS * BATCH; number++) {
		make_record(number, &key, &value);
		MUST(mdb_get(transaction, table, &key, &found));
		if (found.mv_size != value.mv_size || memcmp(found.mv_data, value.mv_data, value.mv_size))
			errx(1, "record %u differs", number);
	}
	MUST(mdb_stat(transaction, table, &status));
	printf("%zu records\n", status.ms_entries);
}

int main(int argc, char **argv)
{
	if (argc != 3)
		errx(2, "usage: records write|map|check FILE");
	unsigned flags = MDB_NOSUBDIR | (strcmp(argv[1], "map") ? 0 : MDB_WRITEMAP);

	MUST(mdb_env_create(&environment));
	MUST(mdb_env_set_mapsize(environment, FIRST_MAP_SIZE));
	MUST(mdb_env_open(environment, argv[2], flags, 0600));
	strcmp(argv[1], "check") ? fill() : check();
	return 0;
}
