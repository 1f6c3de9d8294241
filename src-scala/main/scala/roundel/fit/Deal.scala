package roundel.fit

import roundel.data.BlockWriter

/** How rows are dealt to blocks, blocks to shards, and shards to ranks. */
private[roundel] object Deal {
  private val LeastShards = 64
  private val ShardsPerWorker = 8
  private val LeastBlockRows = 8

  /** Enough shards that ranks can be given nearly equal numbers of rows. */
  def shardCount(mostWorkers: Int): Int = LeastShards max (ShardsPerWorker * mostWorkers)

  /** Blocks grow, so that a small partition still spreads and a large one has few of them. */
  def blockRows(rowsSoFar: Long): Int =
    ((rowsSoFar / 8) max LeastBlockRows.toLong min BlockWriter.MaxRows.toLong).toInt

  /**
   * A partition deals its blocks in turn, from a start of its own. Multiples of the golden ratio
   * keep the starts apart for any number of partitions.
   */
  def shardOf(partition: Int, block: Int, shards: Int): Int = {
    val turn = (partition * 0x9e3779b97f4a7c15L) >>> 32
    ((((turn * shards) >>> 32) + block) % shards).toInt
  }

  /**
   * The shards of each rank: the largest first, each to the rank with the fewest rows so far. A
   * shard without training rows may hold validation rows, so those are given out in turn.
   */
  def assign(shardRows: IndexedSeq[Long], workers: Int): IndexedSeq[Seq[Int]] = {
    val rows = new Array[Long](workers)
    val shards = Array.fill(workers)(List.empty[Int])
    for (shard <- shardRows.indices.sortBy(-shardRows(_))) {
      val rank = if (shardRows(shard) > 0) rows.indices.minBy(rows(_)) else shard % workers
      rows(rank) += shardRows(shard)
      shards(rank) ::= shard
    }
    shards.toIndexedSeq.map(_.sorted)
  }
}
