package roundel.fit

import java.nio.ByteBuffer

import org.apache.spark.{HashPartitioner, ShuffleDependency, TaskContext}
import org.apache.spark.rdd.{RDD, ShuffledRDD}
import org.apache.spark.sql.roundel.SparkShim
import org.apache.spark.sql.types.DataType

import roundel.data.{BlockWriter, Feed}
import roundel.jni.{Merger, Profiler}
import roundel.util.closing

/**
 * The user's rows, packed into blocks and dealt to shards by one shuffle. The shuffle has one more
 * partition, which receives the profiles: so the query runs once, and the profile describes exactly
 * the blocks that are trained on. Closing this deletes the shuffle's files.
 */
private final class Shards(feeds: RDD[Feed], types: Seq[DataType], spec: String, count: Int)
    extends AutoCloseable {

  private val shuffled = new ShuffledRDD[Int, Array[Byte], Array[Byte]](
    Shards.pack(feeds, types, spec, count),
    new HashPartitioner(count + 1))

  /** Runs the user's query, and returns the profile of all its rows. */
  def profile(): Array[Byte] =
    closing(new Job(Shards.merge(shuffled), Seq(count), "pack"))(_.await().head)

  /** The blocks of each rank's shards, in a partition for each rank. */
  def ofRanks(assignment: IndexedSeq[Seq[Int]]): RDD[Array[Byte]] =
    new GangRDD(shuffled, assignment)

  override def close(): Unit = if (!feeds.context.isStopped) {
    shuffled.dependencies.collect { case shuffle: ShuffleDependency[_, _, _] => shuffle.shuffleId }
      .foreach(SparkShim.removeShuffle(feeds.context, _))
  }
}

private object Shards {
  type Record = (Int, Array[Byte])

  private def pack(feeds: RDD[Feed], types: Seq[DataType], spec: String, shards: Int) =
    feeds.mapPartitionsWithIndex[Record] { (partitionId, only) =>
      val feed = only.next()
      val profiler = new Profiler(spec, shards)
      TaskContext.get().addTaskCompletionListener[Unit](_ => profiler.close())
      val writer = BlockWriter.dense(types, partitionId)

      val blocks = new Iterator[Record] {
        private var usable = true

        override def hasNext: Boolean = usable && feed.hasNext

        override def next(): Record = {
          feed.fill(writer, Deal.blockRows(writer.firstRow))
          val shard = Deal.shardOf(partitionId, writer.index, shards)
          val block = writer.finish(shard)
          usable = profiler.observe(block)
          shard -> block
        }
      }
      // `++` evaluates its argument only when the blocks have run out.
      blocks ++ Iterator.single(shards -> labelled(partitionId, profiler.finish()))
    }

  private def labelled(partition: Int, profile: Array[Byte]): Array[Byte] =
    ByteBuffer.allocate(4 + profile.length).putInt(partition).put(profile).array

  private def merge(records: RDD[Record]) = records.mapPartitions { profiles =>
    closing(new Merger) { merger =>
      profiles.foreach { case (_, bytes) =>
        merger.add(ByteBuffer.wrap(bytes).getInt, bytes.drop(4))
      }
      Iterator.single(merger.finish())
    }
  }
}
