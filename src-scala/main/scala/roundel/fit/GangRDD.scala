package roundel.fit

import org.apache.spark.{Partition, TaskContext}
import org.apache.spark.rdd.{RDD, ShuffledRDD}

/**
 * A partition for each rank, with the blocks of that rank's shards. It depends on the shuffle
 * itself: barrier mode refuses a stage in which an RDD has another number of partitions.
 */
private final class GangRDD(
    shards: ShuffledRDD[Int, Array[Byte], Array[Byte]],
    assignment: IndexedSeq[Seq[Int]])
    extends RDD[Array[Byte]](shards.context, shards.dependencies) {

  override protected def getPartitions: Array[Partition] =
    Array.tabulate(assignment.size) { rank =>
      new RankPartition(rank, assignment(rank).map(shards.partitions(_)))
    }

  override def compute(split: Partition, context: TaskContext): Iterator[Array[Byte]] =
    split.asInstanceOf[RankPartition].shards.iterator.flatMap(shards.iterator(_, context)).map(_._2)
}

private final class RankPartition(override val index: Int, val shards: Seq[Partition])
    extends Partition
