package roundel.score

import scala.collection.mutable

import org.apache.spark.{Dependency, NarrowDependency, OneToOneDependency, Partition}
import org.apache.spark.{SparkContext, TaskContext, TaskKilledException}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.util.GenericArrayData
import org.apache.spark.sql.roundel.SparkShim
import org.apache.spark.sql.types.{ArrayType, DataType, FloatType, StructType}
import org.apache.spark.storage.StorageLevel

import roundel.jni.Search
import roundel.util.closing

/**
 * For each query, the candidates whose vectors have the largest dot products with its own.
 *
 * The candidates are packed into blocks, which the executors cache. A task takes its queries some
 * thousands at a time and passes all blocks by them, so only the finished lists become rows.
 */
private[roundel] object TopK {
  private val BlockItems = 4096

  /** The most queries, and the most numbers in their vectors, lists and exclusions, at a time. */
  private val MostQueries = 1 << 15
  private val MostNumbers = 1 << 22

  /**
   * A row for each query, with its id and its `recommendations`. This runs no job.
   *
   * @param queries an id, a vector, and the ids of the candidates that it must not get, or null
   * @param candidates an id and a vector
   * @param names those of the queries' ids and of the candidates'
   */
  def apply(queries: DataFrame, candidates: DataFrame, k: Int, names: Seq[String]): DataFrame = {
    val (session, types) =
      (queries.sparkSession, Seq(queries, candidates).map(_.schema(0).dataType))
    val hit = new StructType().add(names(1), types(1)).add("rating", FloatType)
    val schema = new StructType().add(names(0), types(0)).add("recommendations", ArrayType(hit))
    val excludedType = queries.schema(2).dataType.asInstanceOf[ArrayType].elementType
    def parents() = (
      queries.queryExecution.toRdd.map(query(_, types(0), excludedType)),
      candidates.queryExecution.toRdd.mapPartitions(blocks(_, types(1)))
        .persist(StorageLevel.MEMORY_AND_DISK))
    SparkShim.ofRows(session, new ListsRDD(session.sparkContext, () => parents(), k), schema)
  }

  private final class Query(val id: Any, val vector: Array[Float], val excluded: Array[Any])

  private final class Block(val ids: Array[Any], val vectors: Array[Float]) extends Serializable

  private def query(row: InternalRow, idType: DataType, excludedType: DataType) = new Query(
    InternalRow.copyValue(row.get(0, idType)),
    row.getArray(1).toFloatArray(),
    if (row.isNullAt(2)) Array.empty[Any]
    else row.getArray(2).toObjectArray(excludedType).map(InternalRow.copyValue))

  private def blocks(rows: Iterator[InternalRow], idType: DataType): Iterator[Block] = rows
    .map(row => (InternalRow.copyValue(row.get(0, idType)), row.getArray(1).toFloatArray()))
    .grouped(BlockItems)
    .map(items => new Block(items.map(_._1).toArray[Any], Array.concat(items.map(_._2): _*)))

  private def nextGroup(queries: Iterator[Query], k: Int): IndexedSeq[Query] = {
    val group = Vector.newBuilder[Query]
    var count = 0
    var numbers = 0L
    while (count < MostQueries && numbers < MostNumbers && queries.hasNext) {
      val next = queries.next()
      group += next
      count += 1
      numbers += next.vector.length + 4L * k + next.excluded.length
    }
    group.result()
  }

  /** The lists of some queries. */
  private def search(
      queries: IndexedSeq[Query],
      blocks: Iterator[Block],
      k: Int,
      task: TaskContext): Iterator[InternalRow] = {
    // Scala's maps take an Int and a Long for equal, so the ids need not have one type.
    val excluding = mutable.HashMap.empty[Any, mutable.ArrayBuilder.ofInt]
    for (nth <- queries.indices; id <- queries(nth).excluded) {
      excluding.getOrElseUpdate(id, new mutable.ArrayBuilder.ofInt) += nth
    }
    val (vectors, width) = (Array.concat(queries.map(_.vector): _*), queries.head.vector.length)
    closing(new Search(vectors, width, k, task.cpus() max 1)) { search =>
      val ids = mutable.LongMap.empty[Any]
      var offered = 0L
      blocks.foreach { block =>
        if (task.isInterrupted()) throw new TaskKilledException
        val (excluded, entered) =
          (new mutable.ArrayBuilder.ofInt, new Array[Boolean](block.ids.length))
        for (item <- block.ids.indices; all <- excluding.remove(block.ids(item))) {
          all.result().foreach(query => excluded += query += item)
        }
        search.offer(block.vectors, excluded.result(), entered)
        for (item <- entered.indices if entered(item)) ids(offered + item) = block.ids(item)
        offered += block.ids.length
      }
      val most = Math.toIntExact(queries.size * (k.toLong min offered))
      val (lengths, items, scores) =
        (new Array[Int](queries.size), new Array[Long](most), new Array[Float](most))
      search.lists(lengths, items, scores)
      val starts = lengths.scanLeft(0)(_ + _)
      Iterator.tabulate(queries.size) { nth =>
        val hits = Array.range(starts(nth), starts(nth + 1))
          .map(at => InternalRow(ids(items(at)), scores(at)): Any)
        InternalRow(queries(nth).id, new GenericArrayData(hits))
      }
    }
  }

  private final class Part(val index: Int, val queries: Partition, val blocks: Array[Partition])
      extends Partition

  /** Its parents are made only for an action, since adaptive execution runs jobs to make them. */
  private final class ListsRDD(
      sc: SparkContext,
      @transient private val makeParents: () => (RDD[Query], RDD[Block]),
      k: Int)
      extends RDD[InternalRow](sc, Nil) {

    @transient private lazy val parents = makeParents()

    override protected def getDependencies: Seq[Dependency[_]] =
      Seq(new OneToOneDependency(parents._1), new OnAll(parents._2))

    override protected def getPartitions: Array[Partition] =
      parents._1.partitions.map(own => new Part(own.index, own, parents._2.partitions): Partition)

    override def compute(split: Partition, task: TaskContext): Iterator[InternalRow] = {
      val part = split.asInstanceOf[Part]
      val queries = parent[Query](0).iterator(part.queries, task)
      Iterator.continually(nextGroup(queries, k)).takeWhile(_.nonEmpty).flatMap { some =>
        val blocks = part.blocks.iterator.flatMap(parent[Block](1).iterator(_, task))
        search(some, blocks, k, task)
      }
    }
  }

  private final class OnAll[T](all: RDD[T]) extends NarrowDependency[T](all) {
    private val count = all.getNumPartitions

    override def getParents(partitionId: Int): Seq[Int] = 0 until count
  }
}
