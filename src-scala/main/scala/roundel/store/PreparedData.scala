package roundel.store

import java.util.UUID

import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.roundel.FileShim.Listed
import org.apache.spark.sql.types.StructType

import roundel.{InvalidInputException, RoundelException}

/** One fit's rows in a store. Closing this deletes what the fit wrote and did not commit. */
private final class PreparedData(store: Store, tell: String => Unit) extends AutoCloseable {
  private var uncommitted = Option.empty[Path]

  /** Finds the query's rows or writes them. Gives their files, in order. */
  def of(data: DataFrame): Seq[Listed] = {
    val files = DataKey.of(data) match {
      case Left(obstacle) =>
        val folder = newFolder("temporary")
        tell(s"writing the data to $folder, for this fit alone: $obstacle")
        write(data, folder)._2
      case Right(key) => reuseOrCommit(data, key)
    }
    files.map(Listed(_, new StructType, InternalRow.empty))
  }

  private def reuseOrCommit(data: DataFrame, key: String): Seq[FileStatus] = {
    val copies = committed(key)
    copies.flatten.headOption match {
      case Some(files) =>
        val folder = files.head.getPath.getParent
        tell(s"reusing the data in $folder: the query, its settings and its files are the same")
        files
      case None =>
        val folder = newFolder(key)
        val reason =
          if (copies.isEmpty) "the store has none yet for this query, its settings and its files"
          else "the store's earlier copy is damaged or of another format version"
        tell(s"writing the data to $folder, to be reused: $reason")
        val (parts, files) = write(data, folder)
        // A source may have changed as it was read, and another fit may have been quicker.
        if (DataKey.of(data).contains(key) && committed(key).flatten.isEmpty) {
          store.write(new Path(folder, Manifest.Name), Manifest.of(key, parts))
          uncommitted = None
        }
        files
    }
  }

  private def newFolder(prefix: String): Path = {
    val folder = new Path(store.data, s"$prefix-${UUID.randomUUID}")
    uncommitted = Some(folder)
    folder
  }

  /** For each folder of this key that has a manifest: its files, if they are as that says. */
  private def committed(key: String): Seq[Option[Seq[FileStatus]]] = for {
    folder <- store.list(store.data).map(_.getPath) if folder.getName.startsWith(s"$key-")
    present = store.list(folder)
    manifest <- present.find(_.getPath.getName == Manifest.Name)
  } yield Manifest.parts(store.read(manifest.getPath), key).flatMap(matching(_, present))

  private def matching(parts: Seq[Part], present: Seq[FileStatus]): Option[Seq[FileStatus]] = {
    val files = present.map(file => Part(file.getPath.getName, file.getLen) -> file).toMap
    if (parts.forall(files.contains)) Some(parts.map(files)) else None
  }

  private def write(data: DataFrame, folder: Path): (Seq[Part], Seq[FileStatus]) = {
    val parts = PartWriter.write(data, folder, store.conf)
    if (parts.isEmpty) {
      throw new InvalidInputException("There are no rows to train on: the DataFrame is empty.")
    }
    val present = store.list(folder)
    val files = matching(parts, present).getOrElse {
      throw new RoundelException(
        s"The driver does not see the files that the executors wrote to $folder. Put the store " +
          "on a file system that all of them share.")
    }
    // What lost attempts left would double rows for anyone who reads the whole folder.
    present.map(_.getPath).diff(files.map(_.getPath)).foreach(store.delete)
    (parts, files)
  }

  override def close(): Unit = uncommitted.foreach(store.delete)
}
